# A sidecar in both directions, with no proxy variables: nftables rules take the workload's calls
# and close its own port. In your chart, these values go under `chaingate:`.
image: {repository: chaingate}
replicas: 1
sidecar:
  enabled: true
  intercept: transparent
  podSelector: {app: wiki}
networkPolicy: {enabled: true}
config:
  servers:
    wiki:
      issuer: https://sts.wiki.example
      client_id: wiki
      private_key: {file: /run/secrets/wiki-key/key.pem}
    chat:
      issuer: https://auth.chat.example
      client_id: wiki-at-chat
      private_key: {file: /run/secrets/wiki-key/key.pem}
  outbound:
    routes:
      - name: chat
        match: {host: api.chat.example}
        upstream: https://api.chat.example
        profile: txn-chain
        local: wiki
        remote: chat
        resource: https://api.chat.example
        scope: chat.read
        subject:
          self_signed: {server: wiki, trust_domain: wiki.example, sub: wiki, scope: chat.read}
  inbound:
    public_url: https://api.wiki.example
    routes:
      - name: api
        upstream: http://127.0.0.1:3000
        issuers: [wiki]
        audience: https://api.wiki.example
        claim_headers: {X-User: sub}
