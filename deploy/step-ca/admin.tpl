{{- if not .Insecure.User.role }}{{ fail "give the role, such as --set role=sysadmin" }}{{ end -}}
{
  "subject": {
    "commonName": {{ toJson .Subject.CommonName }},
    "organizationalUnit": {{ toJson .Insecure.User.role }},
    "organization": {{ toJson .organization }}
  },
  "keyUsage": ["digitalSignature"],
  "basicConstraints": {"isCA": false}
}
