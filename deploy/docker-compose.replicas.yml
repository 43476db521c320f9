# Stateless replicas behind nginx, sharing one bucket. docs/deployment.md lists the variables.
services:
  depthrank:
    image: ${DEPTHRANK_IMAGE:-depthrank}
    build:
      context: ..
      # Compose 1.29 sends an unset argument as an empty one, so the Dockerfile's defaults are repeated.
      args:
        BUILD_IMAGE: ${BUILD_IMAGE:-rust:1.95-bookworm}
        RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}
    deploy:
      replicas: ${DEPTHRANK_REPLICAS:-2}
    # Each replica plans its work within three quarters of this.
    mem_limit: ${DEPTHRANK_REPLICA_MEMORY:-4g}
    environment:
      - DEPTHRANK_STORE=${DEPTHRANK_STORE:?set it to s3://bucket/prefix}
      - DEPTHRANK_API_KEY
      - DEPTHRANK_CORS_ORIGIN
      - DEPTHRANK_LOG_FORMAT=json
      - AWS_ACCESS_KEY_ID
      - AWS_SECRET_ACCESS_KEY
      - AWS_SESSION_TOKEN
      - AWS_REGION
      - AWS_DEFAULT_REGION
      - AWS_ENDPOINT
      - AWS_ENDPOINT_URL
      - AWS_ENDPOINT_URL_S3
      - AWS_VIRTUAL_HOSTED_STYLE_REQUEST
      - AWS_CONTAINER_CREDENTIALS_RELATIVE_URI
      - AWS_SERVER_SIDE_ENCRYPTION
      - AWS_SSE_KMS_KEY_ID
      - AWS_ALLOW_HTTP
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
    stop_grace_period: 10m

  nginx:
    image: ${NGINX_IMAGE:-nginx:stable}
    command: [nginx, -g, daemon off;]
    depends_on: [depthrank]
    ports: ["${DEPTHRANK_PUBLISH:-127.0.0.1:8080}:8080"]
    volumes: ["${NGINX_CONF:-./nginx.conf}:/etc/nginx/nginx.conf:ro"]
    restart: unless-stopped
    # On SIGQUIT, nginx lets running requests finish.
    stop_signal: SIGQUIT
    stop_grace_period: 10m
