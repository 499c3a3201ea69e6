export type Rule =
  | "one history"
  | "nothing lost"
  | "nothing repeated"
  | "nothing invented"
  | "real-time order"
  | "connection order"
  | "true reads"
  | "fresh reads"
  | "unbroken subscriptions"
  | "nothing expires unasked"
  | "expired for good"
  | "nothing erased unasked"
  | "erased for good"
  | "progress"
  | "no surprises";

export interface Violation {
  readonly rule: Rule;
  readonly detail: string;
}

export type Verdicts = Generator<Violation>;
