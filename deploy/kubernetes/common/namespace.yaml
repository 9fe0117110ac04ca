apiVersion: v1
kind: Namespace
metadata:
  name: copyset
  labels:
    # Sends this namespace's evictions and changes of StatefulSets to the webhook.
    copyset.io/evictions: guarded
