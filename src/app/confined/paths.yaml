# Paths in the home folder. One that starts with $ is a variable's value. One that ends in / is a folder.
# `.config`, `.local/share` and `.cache` also stand for their XDG variables.

keyStores:
  # Remote access and signing
  - .ssh
  - .gnupg
  - $GNUPGHOME
  - .pki
  - .local/share/pki
  # Clouds and clusters
  - .aws
  - $AWS_SHARED_CREDENTIALS_FILE
  - $AWS_WEB_IDENTITY_TOKEN_FILE
  - .azure
  - $AZURE_CONFIG_DIR
  - .config/gcloud
  - $CLOUDSDK_CONFIG
  - $GOOGLE_APPLICATION_CREDENTIALS
  - .config/doctl
  - .config/rclone
  - $RCLONE_CONFIG
  - .oci
  - .s3cfg
  - .boto
  - .kube
  - $KUBECONFIG
  - .terraform.d/credentials.tfrc.json
  - .terraformrc
  - .docker/config.json
  - .config/containers/auth.json
  # Code hosts and registries
  - .config/gh
  - $GH_CONFIG_DIR
  - .config/hub
  - .config/glab-cli
  - $GLAB_CONFIG_DIR
  - .config/github-copilot
  - .git-credentials
  - .config/git/credentials
  - .netrc
  - $NETRC
  - .npmrc
  - .pypirc
  - .cargo/credentials
  - .cargo/credentials.toml
  - .gem/credentials
  - .cache/huggingface/token
  - .cache/huggingface/stored_tokens
  # Databases
  - .pgpass
  - $PGPASSFILE
  - .postgresql
  - $PGSSLKEY
  - .my.cnf
  # Password managers
  - .vault-token
  - .password-store
  - $PASSWORD_STORE_DIR
  - .config/op
  - .op
  - $OP_CONFIG_DIR
  - .config/sops
  - $SOPS_AGE_KEY_FILE
  - .config/Bitwarden CLI
  - $BITWARDENCLI_APPDATA_DIR
  - .doppler
  - $DOPPLER_CONFIG_DIR
  - .infisical
  - .local/share/keyrings
  - .local/share/kwalletd
  # Agents' own sign-ins
  - .claude/.credentials.json
  - .codex/auth.json
  - .gemini/oauth_creds.json
  - .local/share/opencode/auth.json
  # Browsers, whose cookies may sign in to the pages
  - .mozilla
  - .config/mozilla
  - .config/chromium
  - .config/google-chrome
  - .config/BraveSoftware
  - .config/microsoft-edge
  - snap/firefox
  - snap/chromium
  # Where a key was typed
  - .bash_history
  - .zsh_history
  - .local/share/fish/fish_history

# What the command finds in a key store whose program cannot read an empty file.
standIns:
  .docker/config.json: "{}"
  .config/containers/auth.json: "{}"
  .terraform.d/credentials.tfrc.json: "{}"
  .claude/.credentials.json: "{}"
  .codex/auth.json: '{"auth_mode": "apikey", "OPENAI_API_KEY": "credlane-placeholder"}'
  .gemini/oauth_creds.json: "{}"
  .local/share/opencode/auth.json: "{}"

# Read-only. The command cannot create one that is absent.
startUp:
  - .profile
  - .bashrc
  - .bash_profile
  - .bash_login
  - .bash_logout
  - .bash_aliases
  - .zshenv
  - .zprofile
  - .zshrc
  - .zlogin
  - .zlogout
  - .config/fish/

# Read-only where they exist.
otherStartUp:
  - $BASH_ENV
  - $ENV
  - .bashrc.d
  - .bash_completion
  - .inputrc
  - .cshrc
  - .tcshrc
  - .login
  - .kshrc
  - .xprofile
  - .xsessionrc
  - .pam_environment
  - .cargo/env
  - .config/fish/config.fish
  - .config/nushell
  - .config/environment.d
  - .config/autostart
  - .config/systemd
