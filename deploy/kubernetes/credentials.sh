#!/usr/bin/env bash
# Makes the certificate and tokens that the manifests mount, and installs them and cluster-wide.yaml with kubectl.
# usage: credentials.sh DIR [NAMESPACE]     after applying a base
#
# DIR keeps the authority and the tokens: guard it. Running this again renews the certificate and keeps the rest.
set -euo pipefail
dir=${1:?usage: credentials.sh DIR [NAMESPACE]}
namespace=${2:-copyset}
if [[ ! $namespace =~ ^[a-z0-9-]{1,63}$ ]]; then
  echo "a namespace has 1 to 63 lowercase letters, digits and dashes" >&2
  exit 2
fi
umask 077
mkdir -p "$dir"

new_key() {
  openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$1"
}

if [[ ! -s $dir/ca.crt ]]; then
  new_key "$dir/ca.key"
  openssl req -x509 -key "$dir/ca.key" -subj "/CN=copyset authority" -days 3650 \
    -addext keyUsage=critical,keyCertSign -out "$dir/ca.crt"
fi

service=copyset.$namespace.svc
names="DNS:copyset,DNS:copyset.$namespace,DNS:$service,DNS:$service.cluster.local"
names+=",DNS:*.copyset-peers.$namespace.svc,DNS:localhost,IP:127.0.0.1"
new_key "$dir/tls.key"
openssl req -x509 -key "$dir/tls.key" -CA "$dir/ca.crt" -CAkey "$dir/ca.key" -subj /CN=copyset -days 365 \
  -addext basicConstraints=critical,CA:FALSE -addext extendedKeyUsage=serverAuth \
  -addext "subjectAltName=$names" -out "$dir/tls.crt"

# usage: grant NAME ROLE
grant() {
  [[ -s $dir/$1.token ]] || openssl rand -hex 32 >"$dir/$1.token"
  printf '[[token]]\nname = "%s"\nrole = "%s"\nsecret = "%s"\n\n' "$1" "$2" "$(<"$dir/$1.token")"
}
{
  grant admin admin
  grant operator admin
  grant node node
  grant reader reader
} >"$dir/auth.toml"

# usage: secret NAME KEY=FILE...
secret() {
  local name=$1
  shift
  kubectl --namespace "$namespace" create secret generic "$name" "${@/#/--from-file=}" --dry-run=client -o yaml |
    kubectl --namespace "$namespace" apply -f -
}
secret copyset-tls "ca.crt=$dir/ca.crt" "tls.crt=$dir/tls.crt" "tls.key=$dir/tls.key"
secret copyset-auth "auth.toml=$dir/auth.toml"
secret copyset-operator-token "token=$dir/operator.token"
secret copyset-node-token "token=$dir/node.token" "ca.crt=$dir/ca.crt"

bundle=$(openssl base64 -A -in "$dir/ca.crt")
sed "s/NAMESPACE/$namespace/; s#CABUNDLE#$bundle#" "$(dirname "$0")/cluster-wide.yaml" | kubectl apply -f -

# Earlier bases gave every install's objects the same names. Those that point at this namespace are now replaced.
# usage: remove_if_ours OBJECT PATH_OF_ITS_NAMESPACE
remove_if_ours() {
  if [[ $(kubectl get "$1" --ignore-not-found -o "jsonpath={$2}") == "$namespace" ]]; then
    kubectl delete "$1"
  fi
}
remove_if_ours validatingwebhookconfiguration/copyset-evictions '.webhooks[0].clientConfig.service.namespace'
remove_if_ours clusterrolebinding/copyset-topology '.subjects[0].namespace'
