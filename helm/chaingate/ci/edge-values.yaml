# The chat service's edge: it redeems the wiki's grants, and guards the API behind it.
image: {repository: chaingate}
autoscaling: {enabled: true}
podDisruptionBudget: {enabled: true}
serviceMonitor: {enabled: true}
service:
  ports: {inbound: 80}
ingress:
  enabled: true
  rules:
    - {host: api.chat.example, to: inbound}
    - {host: auth.chat.example, to: token_service}
  tls: [{hosts: [api.chat.example, auth.chat.example], secretName: chat-tls}]
networkPolicy:
  enabled: true
  from:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: ingress}}
  metricsFrom:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}
config:
  servers:
    wiki: {issuer: https://sts.wiki.example}
    chat: {issuer: https://auth.chat.example}
  token_service:
    issuer: https://auth.chat.example
    signing_keys: [{file: /run/secrets/chat-signing/key.pem}]
    clients:
      wiki-at-chat: {public_keys: {file: /run/secrets/clients/wiki.json}}
    grants_from:
      - server: wiki
        clients: [wiki-at-chat]
        scope: chat.read
        resources: [https://api.chat.example]
  inbound:
    public_url: https://api.chat.example
    routes:
      - name: api
        upstream: http://chat:3000
        issuers: [chat]
        audience: https://api.chat.example
        scope: chat.read
        dpop: always
        claim_headers: {X-User: sub}
  replay_store:
    redis: redis://redis:6379/1
    password: {file: /run/secrets/redis/password}
