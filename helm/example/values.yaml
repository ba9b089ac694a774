image: wiki:1.0
securityContext:
  runAsNonRoot: true
  runAsUser: 1000
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}

chaingate:
  image: {repository: chaingate}
  sidecar: {enabled: true, intercept: proxy}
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
