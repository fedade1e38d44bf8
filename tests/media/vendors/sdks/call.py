"""Makes each call on standard input with a vendor's Python SDK, and prints what the SDK's own models hold after it."""

import json
import re
import sys


def tencent(call):
    from tencentcloud.common.credential import Credential
    from tencentcloud.common.exception import TencentCloudSDKException
    from tencentcloud.common.profile.client_profile import ClientProfile
    from tencentcloud.common.profile.http_profile import HttpProfile
    from tencentcloud.live.v20180801 import live_client, models

    profile = ClientProfile(httpProfile=HttpProfile(protocol="http", endpoint=call["host"], reqMethod=call["method"]))
    client = live_client.LiveClient(Credential(call["id"], call["secret"]), "ap-guangzhou", profile)
    request = getattr(models, call["action"] + "Request")()
    request.from_json_string(json.dumps(call["params"]))
    try:
        return json.loads(getattr(client, call["action"])(request).to_json_string())
    except TencentCloudSDKException as error:
        return {"Code": error.code, "Message": error.message}


def alibaba(call):
    from alibabacloud_live20161101 import client, models
    from alibabacloud_tea_openapi.exceptions import AlibabaCloudException
    from alibabacloud_tea_openapi.models import Config

    config = Config(access_key_id=call["id"], access_key_secret=call["secret"], endpoint=call["host"], protocol="http")
    request = getattr(models, call["action"] + "Request")().from_map({"Region": "cn-shanghai", **call["params"]})
    method = re.sub("(?<!^)(?=[A-Z])", "_", call["action"]).lower()
    try:
        return getattr(client.Client(config), method)(request).body.to_map()
    except AlibabaCloudException as error:
        return {"Code": error.code, "Message": error.message, "Status": error.status_code}


for line in sys.stdin:
    call = json.loads(line)
    print(json.dumps({"tencent": tencent, "alibaba": alibaba}[call["vendor"]](call)), flush=True)
