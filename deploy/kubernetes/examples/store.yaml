# Six storage pods. Put your own storage server in place of the image.
apiVersion: copyset.io/v1alpha1
kind: CopysetNodeSet
metadata:
  name: store
spec:
  replicas: 6
  port: 9000
  heartbeatFromReadiness: true
  rollout: true
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: store
spec:
  # No `replicas`: the node set owns it, and applying this file again must not reset it.
  serviceName: store
  podManagementPolicy: Parallel
  # The node set restarts the pods, each under a maintenance grant.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels:
      app.kubernetes.io/name: store
  template:
    metadata:
      labels:
        app.kubernetes.io/name: store
    spec:
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: store
      containers:
        - name: store
          image: your-storage-server:1
          env:
            - {name: NODE_ID, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: COPYSET_SERVER, value: "https://copyset:7450"}
            - {name: COPYSET_CA_CERT, value: /etc/copyset/ca.crt}
            - {name: COPYSET_TOKEN_FILE, value: /etc/copyset/token}
          ports:
            - {name: data, containerPort: 9000}
          readinessProbe:
            tcpSocket: {port: data}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: copyset, mountPath: /etc/copyset, readOnly: true}
      volumes:
        - name: copyset
          secret: {secretName: copyset-node-token}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
