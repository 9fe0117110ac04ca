# What the bases ../sled and ../etcd share. It names no store, so apply one of those.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: copyset
resources:
  - namespace.yaml
  - crds.yaml
  - rbac.yaml
  - services.yaml
  - statefulset.yaml
