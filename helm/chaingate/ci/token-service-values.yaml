# The wiki's token service: it mints Txn-Tokens, and vouches for the wiki at the chat service.
image: {repository: chaingate}
replicas: 2
podDisruptionBudget: {enabled: true}
ingress:
  enabled: true
  rules: [{host: sts.wiki.example, to: token_service}]
  tls: [{hosts: [sts.wiki.example], secretName: sts-tls}]
env:
  - name: REDIS_PASSWORD
    valueFrom: {secretKeyRef: {name: redis, key: password}}
config:
  servers:
    chat: {issuer: https://auth.chat.example}
  token_service:
    issuer: https://sts.wiki.example
    signing_keys: [{file: /run/secrets/sts-signing/key.pem}]
    clients:
      wiki: {public_keys: {file: /run/secrets/clients/wiki.json}}
    transactions:
      trust_domain: wiki.example
      clients: [wiki]
      self_signed:
        wiki: {subjects: [wiki], scope: chat.read}
    grants_to:
      - server: chat
        clients: {wiki: wiki-at-chat}
        subject: {claim: sub}
        scope: chat.read
        resources: [https://api.chat.example]
  replay_store:
    redis: redis://redis:6379/0
    password: {env: REDIS_PASSWORD}
