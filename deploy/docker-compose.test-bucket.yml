# A SeaweedFS bucket for `bench/run deployment`, on top of docker-compose.replicas.yml. Not for real data.
services:
  bucket:
    image: debian:bookworm-slim
    volumes: ["${WEED:?set it to the path of the weed program}:/usr/local/bin/weed:ro"]
    environment: [AWS_ACCESS_KEY_ID=test, AWS_SECRET_ACCESS_KEY=test]
    command:
      - sh
      - -c
      - |
        mkdir -p /objects
        weed server -dir=/objects -ip=127.0.0.1 -ip.bind=0.0.0.0 -s3 -s3.port=9000 -s3.port.iceberg=0 \
          -master.telemetry=false -master.volumeSizeLimitMB=256 -volume.max=30 &
        until echo s3.bucket.list | weed shell -master=127.0.0.1:9333 | grep -q datasets; do
          echo s3.bucket.create -name datasets | weed shell -master=127.0.0.1:9333
          sleep 1
        done
        wait
    stop_signal: SIGKILL
