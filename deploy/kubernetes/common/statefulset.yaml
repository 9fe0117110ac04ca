apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: copyset
  labels:
    app.kubernetes.io/name: copyset
spec:
  serviceName: copyset-peers
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: copyset
  template:
    metadata:
      labels:
        app.kubernetes.io/name: copyset
      annotations:
        kubectl.kubernetes.io/default-container: daemon
    spec:
      serviceAccountName: copyset
      # Only the sidecar gets the token, from the volume kubernetes-api.
      automountServiceAccountToken: false
      # Service links would be named COPYSET_*, like settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: daemon
          image: copyset:0.1.0
          args:
            - serve
            # [::] takes both IPv6 and IPv4.
            - --listen=[::]:7450
            - --http-listen=[::]:7451
            - --tls-cert=/etc/copyset/tls/tls.crt
            - --tls-key=/etc/copyset/tls/tls.key
            - --auth-file=/etc/copyset/auth/auth.toml
            - --log-format=json
          ports:
            - {name: grpc, containerPort: 7450}
            - {name: https, containerPort: 7451}
          # Ten minutes to load a large store.
          startupProbe:
            httpGet: {scheme: HTTPS, port: https, path: /healthz}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {scheme: HTTPS, port: https, path: /healthz}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {scheme: HTTPS, port: https, path: /readyz}
            periodSeconds: 2
            timeoutSeconds: 2
          # Memory grows with the objects, so there is no limit that suits every cluster.
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /etc/copyset/tls, readOnly: true}
            - {name: auth, mountPath: /etc/copyset/auth, readOnly: true}
        - name: operator
          image: copyset:0.1.0
          args:
            - operator
            - --ca-cert=/etc/copyset/tls/ca.crt
            - --token-file=/etc/copyset/operator/token
            - --health-listen=[::]:7452
            - --webhook-listen=[::]:7453
            - --webhook-cert=/etc/copyset/tls/tls.crt
            - --webhook-key=/etc/copyset/tls/tls.key
            - --log-format=json
          ports:
            - {name: health, containerPort: 7452}
            - {name: webhook, containerPort: 7453}
          livenessProbe:
            httpGet: {port: health, path: /healthz}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {port: health, path: /healthz}
            periodSeconds: 2
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /etc/copyset/tls, readOnly: true}
            - {name: operator-token, mountPath: /etc/copyset/operator, readOnly: true}
            - {name: kubernetes-api, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: copyset-tls}
        - name: auth
          secret: {secretName: copyset-auth}
        - name: operator-token
          secret: {secretName: copyset-operator-token}
        - name: kubernetes-api
          projected:
            sources:
              - serviceAccountToken: {path: token}
              - configMap:
                  name: kube-root-ca.crt
              - downwardAPI:
                  items:
                    - {path: namespace, fieldRef: {fieldPath: metadata.namespace}}
