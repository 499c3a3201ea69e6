// The bodies of request_snapshot and snapshot_chunk. An answer repeats its question, so a late or
// repeated one, even from before a restart, can never be taken for the answer to another.
import { concatBytes, NO_BYTES, toUtf8 } from "../../net/bytes.ts";
import { DecodeError } from "../../net/errors.ts";
import { SIGNATURE_BYTES } from "../../net/frame.ts";
import { layout, oneOf, u32, u64, type ValueOf } from "../../net/layout.ts";
import { FileRecord } from "../../storage/snapshot/framing.ts";

export const CHUNK_MAX_BYTES = 512 * 1024;

export const Question = layout("a snapshot request", {
  wants: oneOf("manifest", "content"),
  file: FileRecord,
  offset: u64,
  length: u32,
});
export type Question = ValueOf<typeof Question>;

export const MANIFEST_QUESTION: Question = {
  wants: "manifest",
  file: { afterOp: 0, untilOp: 0, contentBytes: 0, digest: NO_BYTES },
  offset: 0,
  length: 0,
};

/**
 * After "given" comes a signature and a manifest, or content up to the first damaged block.
 * "damaged" means that the very first block is, and "absent" that the peer has no such file.
 */
export const Answer = layout("a snapshot chunk", {
  question: Question,
  status: oneOf("given", "damaged", "absent"),
});
export type Answer = ValueOf<typeof Answer> & { readonly payload: Uint8Array };

export type Send = (nodeId: number, command: number, body: Uint8Array) => void;

const SIGNING_CONTEXT = toUtf8("tigerchat manifest 1");

/** What a source signs. A manifest holds each file's range and digest, so this vouches for all. */
export function manifestStatement(manifest: Uint8Array): Uint8Array {
  return concatBytes([SIGNING_CONTEXT, manifest]);
}

export function decodeQuestion(body: Uint8Array): Question {
  if (body.length > Question.sizeBytes) throw new DecodeError("bytes follow a snapshot request");
  const question = Question.decode(body);
  const { wants, file, offset, length } = question;
  if (wants === "manifest") return question;
  if (length === 0 || length > CHUNK_MAX_BYTES || offset + length > file.contentBytes) {
    throw new DecodeError(`a snapshot request for ${length} bytes at ${offset} is out of bounds`);
  }
  return question;
}

export function decodeAnswer(body: Uint8Array): Answer {
  const { question, status } = Answer.decode(body);
  const payload = body.subarray(Answer.sizeBytes);
  const { length } = payload;
  const fits =
    question.wants === "manifest"
      ? status === "given" && length > SIGNATURE_BYTES
      : length > 0 === (status === "given") && length <= question.length;
  if (!fits) throw new DecodeError(`a snapshot chunk of ${length} bytes does not fit its request`);
  return { question, status, payload };
}
