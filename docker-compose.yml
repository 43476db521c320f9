services:
  depthrank:
    image: ${DEPTHRANK_IMAGE:-depthrank}
    build:
      context: .
      # Compose 1.29 sends an unset argument as an empty one, so the Dockerfile's defaults are repeated.
      args:
        BUILD_IMAGE: ${BUILD_IMAGE:-rust:1.95-bookworm}
        RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}
    # Only this machine can reach it. Set DEPTHRANK_API_KEY before you publish it more widely.
    ports: ["${DEPTHRANK_PUBLISH:-127.0.0.1:8080}:8080"]
    environment: [DEPTHRANK_API_KEY, DEPTHRANK_CORS_ORIGIN, DEPTHRANK_LOG_FORMAT]
    volumes: ["datasets:/data"]
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
    # Running requests may take as long as --timeout-seconds; an idle server stops at once.
    stop_grace_period: 10m

volumes:
  datasets:
