# All that the sidecar may do in its namespace. It can resize a StatefulSet but not edit one, and can delete nothing
# but by evicting a pod.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: copyset
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: copyset
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list]
  # For rollouts.
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [list]
  - apiGroups: [apps]
    resources: [statefulsets/scale]
    verbs: [update]
  - apiGroups: [copyset.io]
    resources: [copysetnodesets]
    verbs: [list]
  # patch: for the finalizer.
  - apiGroups: [copyset.io]
    resources: [copysetpools]
    verbs: [list, patch]
  - apiGroups: [copyset.io]
    resources: [copysetnodesets/status, copysetpools/status]
    verbs: [update, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: copyset
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: copyset
subjects:
  - kind: ServiceAccount
    name: copyset
