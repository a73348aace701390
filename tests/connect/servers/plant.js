// A plant on node-opcua, on loopback: node plant.js PORT CERTIFICATES [shifted]
// Each line of standard input is an order in JSON, and is answered by a line. So is each write by a client.
const fs = require("fs");
const os = require("os");
const path = require("path");
const readline = require("readline");
const { X509Certificate } = require("crypto");

os.hostname = () => "localhost"; // or node-opcua asks DNS for this machine
const ua = require("node-opcua");

const [port, folder, shifted] = process.argv.slice(2);
const say = (message) => process.stdout.write(`@${JSON.stringify(message)}\n`);

async function makeServer() {
  const store = (name) => new ua.OPCUACertificateManager({ rootFolder: path.join(folder, `${name}-${port}`) });
  const trusted = store("applications");
  await trusted.initialize();
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    serverInfo: { applicationUri: "urn:test:plant" },
    certificateFile: path.join(folder, "plant.pem"),
    privateKeyFile: path.join(folder, "plant.key"),
    serverCertificateManager: trusted,
    userCertificateManager: store("users"),
    userManager: { isValidUser: (user, password) => user === "kmhe" && password === "open sesame" },
    maxConnectionsPerEndpoint: 100,
    serverCapabilities: { maxSessions: 100, minSupportedSampleRate: 0 }, // every change, however soon
  });
  await server.initialize();
  return { server, trusted };
}

async function main() {
  const { server, trusted } = await makeServer();
  const space = server.engine.addressSpace;
  if (shifted) space.registerNamespace("urn:test:newer");
  const namespace = space.registerNamespace("urn:test:tags");
  const find = (tag) => namespace.findNode(`s=${tag}`);

  function set(tag, value, time, status = "Good") {
    const node = find(tag);
    node.setValueFromSource({ dataType: node.getBasicDataType(), value }, ua.StatusCodes[status], new Date(time));
  }

  function reportWrites(node, tag, isBare) {
    const write = node.writeValue.bind(node);
    node.writeValue = (context, given, ...rest) => {
      if (isBare && (given.sourceTimestamp || !given.statusCode.isGood())) {
        return rest.at(-1)(null, ua.StatusCodes.BadWriteNotSupported);
      }
      say({ tag, value: given.value.value, status: given.statusCode.name, time: given.sourceTimestamp?.getTime() });
      return write(context, given, ...rest);
    };
  }

  const orders = {
    add({ tag, type = "Double", history = false, bare = false, writable = false, value, time }) {
      const access = writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
      const node = namespace.addVariable({
        organizedBy: space.rootFolder.objects,
        nodeId: `s=${tag}`,
        browseName: tag,
        dataType: type,
        minimumSamplingInterval: 0,
        accessLevel: access,
        userAccessLevel: access,
      });
      if (value !== undefined) set(tag, value, time);
      if (history) space.installHistoricalDataNode(node, { maxOnlineValues: 100000 });
      reportWrites(node, tag, bare);
    },
    set: ({ readings }) => readings.forEach((reading) => set(...reading)),
    remove: ({ tag }) => namespace.deleteNode(find(tag)),
    trust: ({ file }) => trusted.trustCertificate(new X509Certificate(fs.readFileSync(file)).raw),
    start: () => server.start(),
  };

  for await (const line of readline.createInterface({ input: process.stdin })) {
    const order = JSON.parse(line);
    await orders[order.do](order);
    say({ done: true });
  }
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
