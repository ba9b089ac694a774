# Private keys go to their domain's volume, for the gateway's user alone.
set -eu
for key in wiki/signing wiki/report chat/signing; do
  public="/keys/public/$(dirname "$key")-$(basename "$key").json"
  [ -f "/keys/$key.pem" ] || chaingate keygen "/keys/$key.pem" >"$public"
  chown 18693:18693 "/keys/$key.pem"
done
