# Mirrors Kafka's topics into the daemon. Add --apply once `copyset status` shows what you expect.
# It needs two secrets:
#   copyset-driver: `token`, of an admin, and the daemon's `ca.crt`
#   kafka-driver:   `password`, of the SCRAM user, and the brokers' `ca.crt`
apiVersion: apps/v1
kind: Deployment
metadata:
  name: copyset-kafka-driver
spec:
  replicas: 1
  selector:
    matchLabels: {app: copyset-kafka-driver}
  template:
    metadata:
      labels: {app: copyset-kafka-driver}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers:
        - name: driver
          image: copyset:0.1.0
          args:
            - drive
            - kafka
            - --bootstrap-server=kafka:9093
            - --topics=orders-.*
            - --kafka-ca-cert=/etc/kafka/ca.crt
            - --sasl=scram-sha-512
            - --sasl-user=copyset
            - --sasl-password-file=/etc/kafka/password
            - --server=https://copyset:7450
            - --ca-cert=/etc/copyset/ca.crt
            - --token-file=/etc/copyset/token
            - --log-format=json
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: copyset, mountPath: /etc/copyset, readOnly: true}
            - {name: kafka, mountPath: /etc/kafka, readOnly: true}
      volumes:
        - name: copyset
          secret: {secretName: copyset-driver}
        - name: kafka
          secret: {secretName: kafka-driver}
