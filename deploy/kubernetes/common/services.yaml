apiVersion: v1
kind: Service
metadata:
  name: copyset
  labels:
    app.kubernetes.io/name: copyset
spec:
  ipFamilyPolicy: PreferDualStack
  selector:
    app.kubernetes.io/name: copyset
  ports:
    - {name: grpc, port: 7450, targetPort: grpc}
    - {name: https, port: 7451, targetPort: https}
    - {name: webhook, port: 443, targetPort: webhook}
---
# A name for each daemon, by which a standby reaches the leader.
apiVersion: v1
kind: Service
metadata:
  name: copyset-peers
  labels:
    app.kubernetes.io/name: copyset
spec:
  clusterIP: None
  ipFamilyPolicy: PreferDualStack
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: copyset
  ports:
    - {name: grpc, port: 7450, targetPort: grpc}
