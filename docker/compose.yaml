# One node on SQLite: docker compose -f docker/compose.yaml up --build
# The admin token is printed at first start.
name: relaymeter

services:
  relaymeter:
    image: relaymeter
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      RELAYMETER_NODE_ID: node-1
      RELAYMETER_INGEST_LISTEN: 0.0.0.0:1935
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:1935:1935
    volumes:
      - data:/var/lib/relaymeter
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    stop_grace_period: 30s

volumes:
  data:
