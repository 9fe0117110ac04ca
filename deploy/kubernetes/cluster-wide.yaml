# The objects of an install that belong to no namespace. Their names carry the namespace, so that installs do not
# replace each other's. credentials.sh fills in the two placeholders in capitals, and applies this.
#
# For the zone and host of each pod.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: copyset.NAMESPACE
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: copyset.NAMESPACE
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: copyset.NAMESPACE
subjects:
  - kind: ServiceAccount
    name: copyset
    namespace: "NAMESPACE"
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: copyset.NAMESPACE
webhooks:
  - name: evictions.copyset.io
    admissionReviewVersions: [v1]
    clientConfig:
      service: {namespace: "NAMESPACE", name: copyset, path: /evictions}
      caBundle: CABUNDLE
    # An Eviction does not carry its pod's labels, so the choice is by namespace.
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: "NAMESPACE"
        copyset.io/evictions: guarded
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [CREATE]
        resources: [pods/eviction]
        scope: Namespaced
    # No answer is not permission.
    failurePolicy: Fail
    sideEffects: NoneOnDryRun
    timeoutSeconds: 10
  - name: statefulsets.copyset.io
    admissionReviewVersions: [v1]
    clientConfig:
      service: {namespace: "NAMESPACE", name: copyset, path: /statefulsets}
      caBundle: CABUNDLE
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: "NAMESPACE"
        copyset.io/evictions: guarded
    # copyset's own StatefulSet must stay editable while no sidecar answers.
    objectSelector:
      matchExpressions:
        - {key: app.kubernetes.io/name, operator: NotIn, values: [copyset]}
    rules:
      - apiGroups: [apps]
        apiVersions: [v1]
        operations: [UPDATE]
        resources: [statefulsets, statefulsets/scale]
        scope: Namespaced
    failurePolicy: Fail
    sideEffects: None
    timeoutSeconds: 10
