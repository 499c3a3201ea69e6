import { concatBytes } from "../../net/bytes.ts";
import { Command } from "../../net/frame.ts";
import { sameRecord } from "../../storage/snapshot/framing.ts";
import { type Catalog, encodeEdition } from "./catalog.ts";
import { Answer, manifestStatement, type Question, type Send } from "./protocol.ts";
import type { Context, Holding, Store } from "./store.ts";

/** The files of the manifest that a peer was last given, and the file that it last read. */
interface Lease {
  offered?: Holding;
  reading?: Holding;
  untilMs: number;
}

/** Answers peers. It keeps nothing for them but a lease, so that merges don't undo a transfer. */
export class PeerServer {
  readonly #context: Context;
  readonly #store: Store;
  readonly #catalog: Catalog;
  readonly #send: Send;
  readonly #leases = new Map<number, Lease>();

  constructor(context: Context, store: Store, catalog: Catalog, send: Send) {
    this.#context = context;
    this.#store = store;
    this.#catalog = catalog;
    this.#send = send;
  }

  onQuestion(from: number, question: Question): void {
    const body =
      question.wants === "manifest" ? this.#offer(from, question) : this.#read(from, question);
    this.#send(from, Command.snapshotChunk, body);
  }

  tick(): void {
    for (const [peer, lease] of this.#leases) {
      if (lease.untilMs > this.#context.scheduler.elapsedMs) continue;
      lease.offered?.release();
      lease.reading?.release();
      this.#leases.delete(peer);
    }
  }

  #offer(peer: number, question: Question): Uint8Array {
    const { current } = this.#catalog;
    const lease = this.#renew(peer);
    lease.offered?.release();
    lease.offered = this.#store.hold(current.files);
    const manifest = encodeEdition(current);
    const signature = this.#context.signer.sign(manifestStatement(manifest));
    return Answer.encode({ question, status: "given" }, concatBytes([signature, manifest]));
  }

  #read(peer: number, question: Question): Uint8Array {
    const file = this.#store.find(question.file);
    const absent = (): Uint8Array => Answer.encode({ question, status: "absent" });
    if (!file || !sameRecord(file.record, question.file)) return absent();
    const body = new Uint8Array(Answer.sizeBytes + question.length);
    const count = file.readIntact(question.offset, body.subarray(Answer.sizeBytes));
    if (count === 0) {
      // For a file that is no longer current, the peer should look to what replaced it.
      const isCurrent = this.#catalog.current.files.includes(file);
      return isCurrent ? Answer.encode({ question, status: "damaged" }) : absent();
    }
    const lease = this.#renew(peer);
    const previous = lease.reading;
    lease.reading = this.#store.hold([file]);
    previous?.release();
    Answer.write(body, 0, { question, status: "given" });
    return body.subarray(0, Answer.sizeBytes + count);
  }

  #renew(peer: number): Lease {
    const { scheduler, options } = this.#context;
    const lease = this.#leases.get(peer) ?? { untilMs: 0 };
    lease.untilMs = scheduler.elapsedMs + options.leaseMs;
    this.#leases.set(peer, lease);
    return lease;
  }
}
