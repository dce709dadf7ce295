tenant: acme
listen: 127.0.0.1:0
policy: policies
data: data
