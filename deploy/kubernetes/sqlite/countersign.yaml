tenant: acme-corp
listen: 0.0.0.0:8750
tls:
  certificate: /etc/countersign/tls/tls.crt
  key: /etc/countersign/tls/tls.key
policy: /etc/countersign/policies
data: /var/lib/countersign
