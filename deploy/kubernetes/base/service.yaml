apiVersion: v1
kind: Service
metadata:
  name: countersign
spec:
  selector: {app.kubernetes.io/name: countersign}
  ports:
    - {name: https, port: 8750, targetPort: https}
