# Needs an image that your cluster can pull, and a Secret `depthrank`; see docs/deployment.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: depthrank
spec:
  replicas: 2
  selector:
    matchLabels: {app: depthrank}
  template:
    metadata:
      labels: {app: depthrank}
    spec:
      # The default --timeout-seconds, which also limits background jobs, and the pause below.
      terminationGracePeriodSeconds: 610
      enableServiceLinks: false
      containers:
        - name: depthrank
          image: depthrank
          ports:
            - {name: http, containerPort: 8080}
          env:
            - {name: DEPTHRANK_LOG_FORMAT, value: json}
          envFrom:
            - secretRef: {name: depthrank}
          volumeMounts:
            # With DEPTHRANK_API_KEYS=/etc/depthrank/keys.json. A subPath mount would never see a new version.
            - {name: keys, mountPath: /etc/depthrank, readOnly: true}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {cpu: "2", memory: 4Gi}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
          lifecycle:
            # The Service must stop sending before the server stops listening.
            preStop:
              exec: {command: [sleep, "5"]}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      volumes:
        - name: keys
          secret: {secretName: depthrank-keys, optional: true}
---
apiVersion: v1
kind: Service
metadata:
  name: depthrank
spec:
  selector: {app: depthrank}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: depthrank
spec:
  minAvailable: 1
  selector:
    matchLabels: {app: depthrank}
