//! The variables with which secret stores and clouds sign in.

pub struct SignIn {
    /// The programs and libraries that use it. Empty for every command, since a script may call any.
    pub programs: &'static [&'static str],
    /// These hold a secret.
    pub secrets: &'static [&'static str],
    /// These name a file that holds one.
    pub files: &'static [&'static str],
    /// These tell a library where to get one.
    pub pointers: &'static [&'static str],
}

const STORES: SignIn = SignIn {
    programs: &[],
    secrets: &[
        "BAO_TOKEN",
        "BWS_ACCESS_TOKEN",
        "BW_CLIENTSECRET",
        "BW_PASSWORD",
        "BW_SESSION",
        "CONJUR_AUTHN_API_KEY",
        "CONJUR_AUTHN_TOKEN",
        "DOPPLER_TOKEN",
        "INFISICAL_TOKEN",
        "INFISICAL_UNIVERSAL_AUTH_CLIENT_SECRET",
        "OP_CONNECT_TOKEN",
        "OP_SERVICE_ACCOUNT_TOKEN",
        "OP_SESSION*",
        "SOPS_AGE_KEY",
        "VAULT_SECRET_ID",
        "VAULT_TOKEN",
    ],
    files: &[
        "BAO_CLIENT_KEY",
        "CONJUR_AUTHN_TOKEN_FILE",
        "SOPS_AGE_KEY_FILE",
        "VAULT_CLIENT_KEY",
    ],
    pointers: &[],
};

/// What credlane itself reads Secrets Manager with.
pub const SECRETS_MANAGER: SignIn = SignIn {
    programs: &["aws", "aws-sdk", "boto3", "botocore", "chamber", "sops"],
    secrets: &["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"],
    files: &["AWS_WEB_IDENTITY_TOKEN_FILE"],
    pointers: &["AWS_ROLE_ARN", "AWS_ROLE_SESSION_NAME"],
};

/// Those after the first are kept only from an agent whose source calls the program, since an agent
/// may have them for its own use.
pub static ALL: [SignIn; 6] = [
    STORES,
    SECRETS_MANAGER,
    SignIn {
        programs: SECRETS_MANAGER.programs,
        secrets: &["AWS_CONTAINER_AUTHORIZATION_TOKEN"],
        files: &[
            "AWS_CONFIG_FILE",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
            "AWS_CREDENTIAL_FILE",
            "AWS_SHARED_CREDENTIALS_FILE",
            "BOTO_CONFIG",
        ],
        pointers: &[
            "AWS_CONTAINER_CREDENTIALS_FULL_URI",
            "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
        ],
    },
    SignIn {
        programs: &["gcloud", "sops"],
        secrets: &["CLOUDSDK_AUTH_ACCESS_TOKEN"],
        files: &[
            "CLOUDSDK_AUTH_ACCESS_TOKEN_FILE",
            "CLOUDSDK_AUTH_CREDENTIAL_FILE_OVERRIDE",
            "GOOGLE_APPLICATION_CREDENTIALS",
        ],
        pointers: &[],
    },
    SignIn {
        programs: &["az", "azure.identity", "sops"],
        secrets: &["AZURE_CLIENT_CERTIFICATE_PASSWORD", "AZURE_CLIENT_SECRET"],
        files: &[
            "AZURE_CLIENT_CERTIFICATE_PATH",
            "AZURE_FEDERATED_TOKEN_FILE",
        ],
        pointers: &[],
    },
    SignIn {
        programs: &["gh"],
        secrets: &[
            "GH_ENTERPRISE_TOKEN",
            "GH_TOKEN",
            "GITHUB_ENTERPRISE_TOKEN",
            "GITHUB_TOKEN",
        ],
        files: &[],
        pointers: &[],
    },
];

impl SignIn {
    pub fn is_used_by(&self, names: &[String]) -> bool {
        self.programs.is_empty() || names.iter().any(|name| self.programs.contains(&&**name))
    }
}
