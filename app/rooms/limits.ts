// The bounds that keep the work of one decision small, however much has happened to a message.

/** A delete erases every edit in one entry. */
export const EDITS_MAX = 100;
/** Different emoji on one message. Any number of users may add each. */
export const EMOJI_MAX = 20;
export const EMOJI_MAX_BYTES = 64;

/** How long an upload may pause, and how long a finished one waits to be attached. */
export const UPLOAD_GRACE_US = 3600 * 1e6;
/** How many users can be waiting to attach the same content. One more displaces the oldest. */
export const CLAIMS_MAX = 8;
/** How many deleted referrers one look at a blob walks past. */
export const REFERRERS_PER_LOOK = 256;
