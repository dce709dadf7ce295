# /etc/countersign/acme/countersign.yaml, for countersign@acme. Each instance needs a port of its own.
tenant: acme-corp
listen: 0.0.0.0:8750
tls: {certificate: tls.pem, key: tls.key}
policy: policies
# The only place where the unit may write.
data: /var/lib/countersign/acme
