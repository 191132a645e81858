# The AWS calls that hand out keys, by signing name. They are signed only if `services` names them.
#
#   all_but   Every action but these.
#   these     Each action, and a pattern for the request's URL, target and body, in lower case.
#   in_url    The same, for the URL alone. A parameter's name is written `?name?`.

sts: { all_but: [GetCallerIdentity, GetAccessKeyInfo, DecodeAuthorizationMessage] }
iam: { all_but: ["Get*", "List*", "Simulate*"] }
ecr: { these: { GetAuthorizationToken: "*getauthorizationtoken*" } }
ecr-public: { these: { GetAuthorizationToken: "*getauthorizationtoken*" } }
codeartifact: { in_url: { GetAuthorizationToken: "*authorization-token*" } }
s3: &s3 { in_url: { CreateSession: "*?session?*", GetDataAccess: "*accessgrantsinstance*dataaccess*" } }
s3express: *s3

# These do nothing else.
account-access: &all { all_but: [] }
awsssoportal: *all
eks-auth: *all
rolesanywhere: *all
signin: *all
sso-oauth: *all

acm:
  these:
    ExportCertificate: "*exportcertificate*"
    GetAcmeExternalAccountBindingCredentials: "*getacmeexternalaccountbindingcredentials*"
airflow: { in_url: { CreateCliToken: "*clitoken*", CreateWebLoginToken: "*webtoken*" } }
amplifygen3: { in_url: { GetApiKey: "*/api-keys/*" } }
apigateway: { in_url: { GetApiKey: "*/apikeys*", GetUsagePlanKey: "*/usageplans/*/keys*" } }
appsync: { in_url: { CreateApiKey: "*/apikeys*" } }
athena:
  these: { CreatePresignedNotebookUrl: "*presigned*notebook*url*", GetSessionEndpoint: "*session*endpoint*" }
backup-external: { in_url: { CreateAppliance: "*/appliances/appliance", GetActivationCredentials: "*/activation-credentials*" } }
bedrock-agentcore: { in_url: { GetResourceToken: "*/identities/*" } }
cloudwatch: { these: { GetSpaceCredentialsForOrganization: "*getspacecredentials*", GetSpaceDataAccess: "*getspacedataaccess*" } }
codebuild: { these: { StartSandboxConnection: "*startsandboxconnection*" } }
codecatalyst: { in_url: { CreateAccessToken: "*/accesstokens*" } }
codepipeline: { these: { GetJobDetails: "*get*jobdetails*", PollForJobs: "*pollforjobs*" } }
cognito-identity: { these: { GetCredentialsForIdentity: "*getcredentials*", GetOpenIdToken: "*getopenidtoken*" } }
cognito-idp:
  these:
    AddUserPoolClientSecret: "*adduserpoolclientsecret*"
    CreateUserPoolClient: "*createuserpoolclient*"
    DescribeUserPoolClient: "*describeuserpoolclient*"
    UpdateUserPoolClient: "*updateuserpoolclient*"
credentialbroker: { in_url: { GetApiKey: "*getapikey*", GetOAuthToken: "*oauth2*token*", StartOAuthSession: "*startoauthsession*" } }
datazone: { in_url: { GetConnection: "*/connections/*", GetEnvironmentCredentials: "*/credentials*" } }
deadline: { in_url: { AssumeQueueRoleForUser: "*-roles*" } }
ec2: { these: { CreateKeyPair: "*createkeypair*" } }
ecs: { these: { ExecuteCommand: "*.executecommand*" } }
elasticmapreduce:
  these: { GetClusterSessionCredentials: "*getclustersessioncredentials*", GetSessionEndpoint: "*getsessionendpoint*" }
emr-containers: { in_url: { GetManagedEndpointSessionCredentials: "*/credentials*" } }
emr-serverless: { in_url: { GetSessionEndpoint: "*/sessions/*/endpoint*" } }
gamelift:
  these:
    CreateBuild: "*createbuild*"
    GetComputeAccess: "*getcomputeaccess*"
    GetComputeAuthToken: "*getcomputeauthtoken*"
    GetInstanceAccess: "*getinstanceaccess*"
    RequestUploadCredentials: "*requestuploadcredentials*"
geo: { in_url: { CreateKey: "*/metadata/*/keys*" } }
glue: { these: { GetSessionEndpoint: "*getsessionendpoint*" } }
grafana: { in_url: { CreateWorkspaceApiKey: "*/apikeys*", CreateWorkspaceServiceAccountToken: "*/serviceaccounts/*/tokens*" } }
iot: { in_url: { CreateKeysAndCertificate: "*keys-and-certificate*", CreateProvisioningClaim: "*provisioning-claim*" } }
iotmanagedintegrations: { in_url: { CreateProvisioningProfile: "*/provisioning-profiles*" } }
iotsecuredtunneling: { these: { OpenTunnel: "*opentunnel*", RotateTunnelAccessToken: "*rotatetunnelaccesstoken*" } }
ivs:
  in_url:
    CreateChannel: "*createchannel*"
    CreateIngestConfiguration: "*createingestconfiguration*"
    CreateStreamKey: "*createstreamkey*"
    GetIngestConfiguration: "*getingestconfiguration*"
    GetStreamKey: "*getstreamkey*"
    UpdateIngestConfiguration: "*updateingestconfiguration*"
lakeformation: { in_url: { AssumeDecoratedRoleWithSAML: "*assumedecoratedrole*", GetTemporaryCredentials: "*gettemporary*" } }
lambda: { in_url: { CreateMicrovmAuthToken: "*/microvms/*auth-token*" } }
license-manager: { these: { CreateToken: "*createtoken*", GetAccessToken: "*getaccesstoken*" } }
lightsail:
  these:
    CreateBucketAccessKey: "*createbucketaccesskey*"
    CreateContainerServiceRegistryLogin: "*createcontainerserviceregistrylogin*"
    CreateKeyPair: "*createkeypair*"
    DownloadDefaultKeyPair: "*downloaddefaultkeypair*"
    GetInstanceAccessDetails: "*getinstanceaccessdetails*"
    GetRelationalDatabaseMasterUserPassword: "*getrelationaldatabasemasteruserpassword*"
managedblockchain: { in_url: { CreateAccessor: "*/accessors*" } }
mediapackage: { in_url: { RotateIngestEndpointCredentials: "*/credentials*" } }
pca-connector-scep: { in_url: { CreateChallenge: "*/challenges*", GetChallengePassword: "*/challengepasswords*" } }
redshift: { these: { GetClusterCredentials: "*getclustercredentials*", GetIdentityCenterAuthToken: &center "*getidentitycenterauthtoken*" } }
redshift-serverless: { these: { GetCredentials: "*getcredentials*", GetIdentityCenterAuthToken: *center } }
route53globalresolver: { in_url: { CreateAccessToken: "*/tokens*" } }
sagemaker: { these: { CreatePresignedUrl: "*createpresigned*url*", StartSession: "*startsession*" } }
ssm:
  these:
    CreateActivation: "*createactivation*"
    GetAccessToken: "*getaccesstoken*"
    ResumeSession: "*resumesession*"
    StartSession: "*startsession*"
storagegateway: { these: { DescribeChapCredentials: "*describechapcredentials*" } }
workmail: { these: { AssumeImpersonationRole: "*assumeimpersonationrole*" } }
