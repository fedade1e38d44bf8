// Makes each call on standard input with a vendor's Node.js SDK, and prints the result.

const { createInterface } = require("node:readline");

const vendors = {
  tencent({ host, id, secret, method, action, params }) {
    const { Client } = require("tencentcloud-sdk-nodejs/tencentcloud/services/live/v20180801").v20180801;
    const profile = { httpProfile: { protocol: "http://", endpoint: host, reqMethod: method } };
    const credential = { secretId: id, secretKey: secret };
    return new Client({ credential, region: "ap-guangzhou", profile })[action](params);
  },

  // This is the client that each of Alibaba's product packages extends.
  async alibaba({ host, id, secret, method, action, params }) {
    const { default: Client, Config, OpenApiRequest, Params } = require("@alicloud/openapi-client");
    const { RuntimeOptions } = require("@alicloud/tea-util");
    const config = new Config({ accessKeyId: id, accessKeySecret: secret, endpoint: host, protocol: "http" });
    const operation = new Params({
      action, method, version: "2016-11-01", protocol: "HTTPS", pathname: "/", authType: "AK", style: "RPC",
      reqBodyType: "formData", bodyType: "json",
    });
    const text = (value) => (Array.isArray(value) ? JSON.stringify(value) : String(value));
    const query = Object.fromEntries(Object.entries(params).map(([name, value]) => [name, text(value)]));
    return (await new Client(config).callApi(operation, new OpenApiRequest({ query }), new RuntimeOptions({}))).body;
  },
};

async function main() {
  for await (const line of createInterface({ input: process.stdin })) {
    const call = JSON.parse(line);
    const result = await vendors[call.vendor](call).catch((error) => ({ Code: error.code, Message: error.message }));
    console.log(JSON.stringify(result));
  }
}

main();
