# A bucket for `bench/run deployment`, on top of docker-compose.replicas.yml. Not for real data.
services:
  bucket:
    image: depthrank-stand-in:s3
    command: [sh, -c, "mkdir -p /objects/datasets && exec s3s-fs --host 0.0.0.0 --port 9000 --access-key test --secret-key test /objects"]
    stop_signal: SIGKILL
