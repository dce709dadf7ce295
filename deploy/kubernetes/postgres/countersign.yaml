tenant: acme-corp
listen: 0.0.0.0:8750
tls:
  certificate: /etc/countersign/tls/tls.crt
  key: /etc/countersign/tls/tls.key
policy: /etc/countersign/policies
data: /var/lib/countersign
# The password comes from PGPASSWORD.
database: postgres://countersign@postgres/acme_corp?sslmode=verify-full&sslrootcert=/etc/countersign/database/ca.crt
