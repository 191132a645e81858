"""What the interop tests share: certificates, processes and credlane itself."""
