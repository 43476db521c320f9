# A bucket for `bench/run deployment`, on top of docker-compose.replicas.yml. Not for real data.
services:
  bucket:
    image: depthrank-stand-in:s3
    volumes: ["./test-bucket.pl:/test-bucket.pl:ro"]
    command:
      - sh
      - -c
      - |
        mkdir -p /objects/datasets
        perl /test-bucket.pl &
        exec s3s-fs --host 127.0.0.1 --port 9001 --access-key test --secret-key test /objects
    stop_signal: SIGKILL
