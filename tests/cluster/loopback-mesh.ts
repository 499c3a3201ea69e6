// Meshes on loopback, each recording what it reports.
import { NO_BYTES } from "../../net/bytes.ts";
import { Command, type Frame, type Packet } from "../../net/frame.ts";
import { createAuthority, issueCertificate } from "../../net/peer/certificates.ts";
import { Mesh } from "../../net/peer/mesh.ts";
import type { MeshOptions } from "../../net/peer/mesh-options.ts";
import type { Refusal } from "../../net/peer/refusals.ts";
import { generateSigningSeed, signerFromSeed } from "../../net/signing.ts";
import { type RogueOptions, RoguePeer } from "./rogue-peer.ts";

const HOST = "127.0.0.1";

export function packet(op: number, body = NO_BYTES): Packet {
  return { command: Command.prepare, group: 1, view: 2, op, commit: 3, body };
}

/** Waits for a condition. The test's own timeout bounds it. */
export async function until(condition: () => unknown): Promise<void> {
  while (!condition()) await Bun.sleep(2);
}

/** Three nodes' identities. Nothing runs until `start`, and everything stops on disposal. */
export async function loopbackCluster() {
  const clusterId = crypto.getRandomValues(new Uint8Array(16));
  const authority = await createAuthority("test");
  const probes = [0, 1, 2].map(() =>
    Bun.listen({ hostname: HOST, port: 0, socket: { data() {} } }),
  );
  const nodes = await Promise.all(
    probes.map(async ({ port }, id) => {
      const name = `node${id}`;
      const own = await issueCertificate(authority, { clusterId: "test", nodeId: id, name });
      const tls = { caPem: authority.certificatePem, ...own };
      const seed = generateSigningSeed();
      const signer = signerFromSeed(seed);
      const { publicKey } = signer;
      return { id, name, host: HOST, listenHost: HOST, port, seed, signer, publicKey, tls };
    }),
  );
  for (const probe of probes) probe.stop(true);
  const running: { close(): unknown }[] = [];

  function start(id: number, changes: Partial<MeshOptions> = {}) {
    const frames: Frame[] = [];
    const events: string[] = [];
    const refusals: Refusal[] = [];
    const skewsMs: number[] = [];
    const log: string[] = [];
    const write = (message: string) => void log.push(message);
    const mesh = new Mesh({
      clusterId,
      self: nodes[id],
      peers: nodes,
      logger: { debug: write, info: write, warn: write, error: write },
      onFrame: (frame) => frames.push(frame),
      onLinkUp: (peer) => events.push(`up ${peer}`),
      onLinkDown: (peer) => events.push(`down ${peer}`),
      onRefusal: (refusal) => refusals.push(refusal),
      onSkew: (_, skewMs) => skewsMs.push(skewMs),
      ...changes,
    });
    mesh.start();
    running.push(mesh);
    return { mesh, frames, events, refusals, skewsMs, log, ops: () => frames.map(({ op }) => op) };
  }

  function rogue(as: number, target: number, changes: Partial<RogueOptions> = {}) {
    const peer = new RoguePeer({ clusterId, self: nodes[as], target: nodes[target], ...changes });
    running.push(peer);
    return peer;
  }

  async function stop() {
    await Promise.all(running.splice(0).map((part) => part.close()));
  }

  return { clusterId, nodes, start, rogue, [Symbol.asyncDispose]: stop };
}
