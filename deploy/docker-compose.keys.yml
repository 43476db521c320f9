# Named API keys, on top of either compose file. DEPTHRANK_KEYS_FOLDER holds keys.json; see docs/keys.md.
services:
  depthrank:
    environment:
      - DEPTHRANK_API_KEYS=/etc/depthrank/keys.json
    volumes:
      # A mount of the file alone would keep its old content when an editor replaces it.
      - type: bind
        source: ${DEPTHRANK_KEYS_FOLDER:?set it to the absolute path of the folder that holds keys.json}
        target: /etc/depthrank
        read_only: true
