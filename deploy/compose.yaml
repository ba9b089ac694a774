# Two trust domains, each with its own token service, and no outside identity provider.
# The wiki's report job calls the chat API and holds no token:
#
#   docker build --file deploy/Dockerfile --tag chaingate .
#   docker compose --file deploy/compose.yaml run --rm report
#   docker compose --file deploy/compose.yaml logs wiki chat
#   docker compose --file deploy/compose.yaml down --volumes
#
# It is for trying out: the domains speak plain HTTP to each other.
name: chaingate

x-container: &container
  image: chaingate
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-ready: &ready
  test:
    - CMD
    - python
    - -c
    - import urllib.request as r; r.urlopen("http://127.0.0.1:8695/readyz")
  interval: 2s
  timeout: 5s
  retries: 30

services:
  # Makes the keys on the first start. Each domain then sees its own, and the public ones.
  keys:
    <<: *container
    user: "0:0"
    cap_add: [CHOWN]
    network_mode: none
    entrypoint: [sh, /keys.sh]
    volumes:
      - ./compose/keys.sh:/keys.sh:ro
      - wiki-keys:/keys/wiki
      - chat-keys:/keys/chat
      - public-keys:/keys/public

  wiki:
    <<: *container
    healthcheck: *ready
    depends_on:
      keys: {condition: service_completed_successfully}
    volumes:
      - ./compose/wiki:/etc/chaingate:ro
      - wiki-keys:/keys/wiki:ro
      - public-keys:/keys/public:ro

  chat:
    <<: *container
    healthcheck: *ready
    depends_on:
      wiki: {condition: service_healthy}
    volumes:
      - ./compose/chat:/etc/chaingate:ro
      - chat-keys:/keys/chat:ro
      - public-keys:/keys/public:ro

  # The two workloads. Each shares its gateway's loopback, as in a pod.
  chat-api:
    <<: *container
    network_mode: service:chat
    depends_on:
      chat: {condition: service_healthy}
    init: true
    entrypoint: [python, /api.py, 127.0.0.1]
    healthcheck:
      <<: *ready
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:3000/")
    volumes:
      - ./compose/api.py:/api.py:ro

  report:
    <<: *container
    network_mode: service:wiki
    depends_on:
      chat-api: {condition: service_healthy}
    entrypoint:
      - python
      - -c
      - import urllib.request as r; print(r.urlopen("http://127.0.0.1:8693/messages").read().decode())

volumes:
  wiki-keys:
  chat-keys:
  public-keys:
