"""Uses S3 and Secrets Manager as any program would, and prints what it found."""

import io
import json
import os

import boto3
from boto3.s3.transfer import TransferConfig

ODD_KEY = "a folder/naïve 文件+1.txt"

s3 = boto3.client("s3")
s3.create_bucket(Bucket="boto")
s3.put_object(Bucket="boto", Key=ODD_KEY, Body=b"odd")
large = os.urandom(18 << 20)
s3.upload_fileobj(io.BytesIO(large), "boto", "large", Config=TransferConfig(multipart_chunksize=6 << 20))
copy = io.BytesIO()
s3.download_fileobj("boto", "large", copy)

secrets = boto3.client("secretsmanager")
secrets.create_secret(Name="of-boto", SecretString="plain")
found = {
    "keys": [item["Key"] for item in s3.list_objects_v2(Bucket="boto")["Contents"]],
    "odd": s3.get_object(Bucket="boto", Key=ODD_KEY)["Body"].read().decode(),
    "parts": s3.head_object(Bucket="boto", Key="large")["ETag"].strip('"').partition("-")[2],
    "is_whole": copy.getvalue() == large,
    "secret": secrets.get_secret_value(SecretId="of-boto")["SecretString"],
}
print(json.dumps(found))
