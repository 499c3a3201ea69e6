import { concatBytes, writeU32 } from "../../net/bytes.ts";
import { hashMessage } from "../../net/chain.ts";
import { Flag, flagsOf, HASH_BYTES, MessageHead, prevHashAt } from "../../net/message.ts";

/** A compact Message with its hash in place of its body. Erasing it again changes nothing. */
export function erasedForm(message: Uint8Array): Uint8Array {
  const erased = concatBytes([
    message.subarray(0, MessageHead.sizeBytes),
    hashMessage(message),
    message.subarray(prevHashAt(message)),
  ]);
  writeU32(erased, MessageHead.at.bodyBytes, HASH_BYTES);
  writeU32(erased, MessageHead.at.flags, flagsOf(message) | Flag.erased);
  return erased;
}
