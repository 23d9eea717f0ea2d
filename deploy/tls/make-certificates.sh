#!/bin/sh
# Usage: make-certificates.sh FOLDER [DAYS]
#
# Makes FOLDER with ca.pem, and a certificate and a key for the scheduler, the workers and the
# client. Dask admits whoever shows a certificate signed by ca.pem, in any role, so the authority is
# made for this cluster alone, and its key is thrown away.
set -eu
folder=${1:?Usage: make-certificates.sh FOLDER [DAYS]}
days=${2:-365}
umask 077
mkdir -- "$folder" # fails if it exists: no key is ever overwritten
cd -- "$folder"
echo '*' >.gitignore
trap 'rm -f ca.key openssl.cnf request.csr messages' EXIT

cat >openssl.cnf <<'END'
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
authorityKeyIdentifier = keyid
END

quietly() { "$@" 2>messages || { cat messages >&2 && exit 1; }; }
new_key() { quietly openssl ecparam -name prime256v1 -genkey -noout -out "$1.key"; }

new_key ca
quietly openssl req -config openssl.cnf -new -x509 -extensions authority -sha256 -days "$days" \
    -key ca.key -subj "/CN=Dask cluster $(openssl rand -hex 4)" -out ca.pem
for role in scheduler worker client; do
    new_key $role
    quietly openssl req -config openssl.cnf -new -key $role.key -subj "/CN=$role" -out request.csr
    quietly openssl x509 -req -in request.csr -extfile openssl.cnf -extensions member -sha256 \
        -days "$days" -CA ca.pem -CAkey ca.key -set_serial "0x$(openssl rand -hex 16)" -out $role.pem
done
echo "Made $folder, good for $days days. Give each machine ca.pem and its own role's two files."
