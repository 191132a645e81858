apiVersion: v2
name: credlane
description: The credlane control plane, and agents with credlane as their sidecar
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.30.0-0"
