apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [service.yaml]
configMapGenerator:
  # Copy the tenant's policy folder to policies/, and list every file of it. None is shipped: the first start puts it in force.
  - name: countersign-policy
    files:
      - policies/authorization.yaml
      - policies/admin-ca.pem
    # Under one name, a change reaches the running broker.
    options: {disableNameSuffixHash: true}
