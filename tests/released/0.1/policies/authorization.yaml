operations:
  open_ticket: {sensitivity: low, sigs_required: 1, role: any}
  remote_wipe: {sensitivity: high, sigs_required: 1, role: sysadmin, params: [device]}
  change_quota: {sensitivity: medium, sigs_required: 2, role: any}
  tenant_delete:
    sensitivity: critical
    sigs_required: 2
    roles: [founder, sysadmin]
    delay: 14d
    operator_cosign: true
roster:
  - admin: "Marie Schmidt"
    role: "founder"
    serial: 12345678
    key: sha256:a86a09511936abf9ebbbb003ba3e6bdd13702da51374b54869c6c6973ead6e3e
  - admin: "John Doe"
    role: "sysadmin"
    key: sha256:e9100308a7eda153e3c873bb2e08fff8408b9231e49e895fabc0be22e1dd4a71

# Every entry must pin a key.
keys: {pinned: true}
