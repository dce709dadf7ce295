apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base, statefulset.yaml]
images:
  - {name: countersign, newName: registry.example/countersign, newTag: 0.1.0}
configMapGenerator:
  # The config is read only at the start. Its name gets a hash, so that a change replaces the pods.
  - name: countersign-config
    files: [countersign.yaml]
