// An import's second pass: sends a checked plan down one connection, which keeps each room's order.
import { ChatError, OperatorError } from "../../../net/errors.ts";
import type { Ack, Refusal } from "../client/cluster-socket.ts";
import { HttpClient, roomPath } from "../client/http-client.ts";
import { type PipelinedSend, SendPipeline } from "../client/send-pipeline.ts";
import type { Target } from "../client/target.ts";
import { counted } from "../output.ts";
import type { OnProgress } from "../progress.ts";
import { blobsOf } from "./history-line.ts";
import type { ImportPlan, PlannedSend } from "./import-plan.ts";

const IN_FLIGHT_MAX = 1000;

export interface ImportOptions {
  readonly onProgress: OnProgress;
  readonly onNotice: (text: string) => void;
  readonly patienceMs?: number;
}

interface ImportSend extends PipelinedSend {
  readonly planned: PlannedSend;
}

/** What the acknowledgements have shown about one room. */
class RoomLedger {
  /**
   * Whether a reply may be sent before its parent is answered. The parent might have been stored
   * long ago under another id; the reply would then be refused, and the lines behind it would
   * overtake it. That can't happen once a new line's op equals the count of the room's lines so
   * far, because then the room held nothing else.
   */
  keepsPlannedIds = false;
  /** The first line found out of the file's order, if any. */
  misplacedLine: number | undefined;
  #acknowledged = 0;
  #last = { line: 0, op: 0 };

  record(line: number, { op, repeat }: Ack): void {
    if (++this.#acknowledged === op && !repeat) this.keepsPlannedIds = true;
    if (line > this.#last.line !== op > this.#last.op) this.misplacedLine ??= line;
    this.#last = { line, op };
  }
}

function encodeSend(planned: PlannedSend, plan: ImportPlan): ImportSend {
  const { line: ref, room, author, key, body, timestamp, id, parentLine } = planned;
  const { kind, outsideParentId, expiredParentId, isErased, blobs } = planned;
  // A reply can do without a parent that has expired, and no other kind can.
  const absentParentId = outsideParentId ?? (kind && expiredParentId);
  const item = {
    ...{ type: "send", ref, room, author, key, body, timestamp, id },
    parent_id: parentLine === null ? absentParentId : plan.idOfLine(parentLine),
    kind: kind ?? undefined,
    erased: isErased ? true : undefined,
    ...(blobs && JSON.parse(blobs)),
  };
  return { ref, json: JSON.stringify(item), planned };
}

/** Whether the refusal is of a change that has lost its meaning: its target, or its emoji. */
function isMoot({ kind, expiredParentId, isErased }: PlannedSend, { code }: Refusal): boolean {
  if (code === "not_found") return kind !== null && expiredParentId !== null;
  return code === "invalid" && isErased === 1 && (kind === "react" || kind === "unreact");
}

/** Uploads those of the line's blobs that the file has and the room does not serve. */
async function uploadBlobs(
  client: HttpClient,
  plan: ImportPlan,
  { line, room, blobs }: PlannedSend,
): Promise<void> {
  const path = `${roomPath(room)}/blobs`;
  try {
    for (const { id } of blobsOf(JSON.parse(blobs ?? "{}"))) {
      if (!plan.blobs.has(room, id) || (await client.exists(`${path}/${id}/link`))) continue;
      await client.upload(path, plan.blobs.content(room, id));
    }
  } catch (error) {
    if (!(error instanceof ChatError)) throw error;
    throw new OperatorError(`a blob of line ${line} was refused: ${error.message} (${error.code})`);
  }
}

/** Returns how many messages were stored anew. A refused line stops the import. */
export async function sendPlan(
  plan: ImportPlan,
  target: Target,
  options: ImportOptions,
): Promise<number> {
  const total = plan.totals().sends;
  const ledgers = new Map<string, RoomLedger>();
  let acknowledged = 0;
  let stored = 0;
  let refused: string | undefined;
  let moot = 0;
  const client = new HttpClient(target);

  function onAnswer({ planned }: ImportSend, answer: Ack | Refusal): void {
    const { room, kind, expiredParentId } = planned;
    if (answer.type === "error" ? isMoot(planned, answer) : answer.unchanged) {
      moot++;
      options.onProgress(++acknowledged, total);
      return;
    }
    if (answer.type === "error" && answer.code === "key_conflict" && expiredParentId && !kind) {
      // A reply can't be stored under a parent that is gone, so it was sent with none. The cluster
      // that it came from still has it with its parent, and takes that form as a repeat.
      const whole = { ...planned, outsideParentId: expiredParentId, expiredParentId: null };
      pipeline.submit(encodeSend(whole, plan));
      return;
    }
    if (answer.type === "error") {
      refused ??= `line ${planned.line} was refused: ${answer.message} (${answer.code})`;
      return;
    }
    if (answer.id !== planned.id) plan.correctId(planned.line, answer.id);
    ledgers.getOrInsertComputed(room, () => new RoomLedger()).record(planned.line, answer);
    if (!answer.repeat) stored++;
    options.onProgress(++acknowledged, total);
  }

  using pipeline = new SendPipeline(target, {
    patienceMs: options.patienceMs,
    isOrdered: true,
    onAnswer,
    onLost: (url, cause) => options.onNotice(`Reconnecting: ${url}: ${cause}`),
  });
  const mustWait = ({ room, parentLine }: PlannedSend): boolean =>
    pipeline.size >= IN_FLIGHT_MAX ||
    (parentLine !== null &&
      pipeline.isUnanswered(parentLine) &&
      !ledgers.get(room)?.keepsPlannedIds);

  try {
    for (const planned of plan.sends()) {
      while (mustWait(planned)) await pipeline.exchange();
      if (refused) break;
      if (planned.blobs) await uploadBlobs(client, plan, planned);
      pipeline.submit(encodeSend(planned, plan));
    }
    while (pipeline.size > 0) await pipeline.exchange();
    if (refused) throw new OperatorError(refused);
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    const done = `${counted(acknowledged, "message")} of the file reached the cluster.`;
    throw new OperatorError(error.message, `${done} Mend this and run the import again to go on.`);
  }
  if (moot > 0) {
    options.onNotice(`Left out ${counted(moot, "line")} that would change no retained message.`);
  }
  for (const [room, { misplacedLine }] of ledgers) {
    if (misplacedLine === undefined) continue;
    options.onNotice(`Room ${room} is not in the file's order, from line ${misplacedLine}.`);
  }
  return stored;
}
