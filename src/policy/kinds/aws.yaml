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

acm: { these: { ExportCertificate: "*exportcertificate*" } }
airflow: { in_url: { CreateCliToken: "*clitoken*", CreateWebLoginToken: "*webtoken*" } }
athena:
  these: { CreatePresignedNotebookUrl: "*presigned*notebook*url*", GetSessionEndpoint: "*session*endpoint*" }
bedrock-agentcore: { in_url: { GetResourceToken: "*/identities/*" } }
cloudwatch: { these: { GetSpaceCredentialsForOrganization: "*getspacecredentials*", GetSpaceDataAccess: "*getspacedataaccess*" } }
codepipeline: { these: { GetJobDetails: "*get*jobdetails*", PollForJobs: "*pollforjobs*" } }
cognito-identity: { these: { GetCredentialsForIdentity: "*getcredentials*", GetOpenIdToken: "*getopenidtoken*" } }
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
glue: { these: { GetSessionEndpoint: "*getsessionendpoint*" } }
iot: { in_url: { CreateKeysAndCertificate: "*keys-and-certificate*", CreateProvisioningClaim: "*provisioning-claim*" } }
lakeformation: { in_url: { AssumeDecoratedRoleWithSAML: "*assumedecoratedrole*", GetTemporaryCredentials: "*gettemporary*" } }
lambda: { in_url: { CreateMicrovmAuthToken: "*/microvms/*auth-token*" } }
lightsail:
  these:
    CreateBucketAccessKey: "*createbucketaccesskey*"
    CreateContainerServiceRegistryLogin: "*createcontainerserviceregistrylogin*"
    CreateKeyPair: "*createkeypair*"
    DownloadDefaultKeyPair: "*downloaddefaultkeypair*"
    GetInstanceAccessDetails: "*getinstanceaccessdetails*"
    GetRelationalDatabaseMasterUserPassword: "*getrelationaldatabasemasteruserpassword*"
redshift: { these: { GetClusterCredentials: "*getclustercredentials*", GetIdentityCenterAuthToken: &center "*getidentitycenterauthtoken*" } }
redshift-serverless: { these: { GetCredentials: "*getcredentials*", GetIdentityCenterAuthToken: *center } }
sagemaker: { these: { CreatePresignedUrl: "*createpresigned*url*", StartSession: "*startsession*" } }
ssm:
  these:
    CreateActivation: "*createactivation*"
    GetAccessToken: "*getaccesstoken*"
    ResumeSession: "*resumesession*"
    StartSession: "*startsession*"
