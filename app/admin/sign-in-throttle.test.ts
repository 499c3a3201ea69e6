import { expect, test } from "bun:test";
import { SignInThrottle } from "./sign-in-throttle.ts";

function allowed(count, attempt) {
  let passed = 0;
  for (let index = 0; index < count; index++) {
    try {
      attempt(index);
      passed++;
    } catch (error) {
      expect(error.code).toBe("rate_limited");
    }
  }
  return passed;
}

test("five wrong guesses are free, and then one a minute", () => {
  const throttle = new SignInThrottle();
  expect(allowed(9, () => throttle.attempt("ada", "10.0.0.1", 0))).toBe(5);
  expect(() => throttle.attempt("ada", "10.0.0.1", 45_000)).toThrow("try again in 15 seconds");
  expect(allowed(9, () => throttle.attempt("ada", "10.0.0.1", 60_000))).toBe(1);
});

test("a sign-in that succeeds costs nothing", () => {
  const throttle = new SignInThrottle();
  expect(allowed(200, () => throttle.attempt("ada", "10.0.0.1", 0)())).toBe(200);
});

test("one guesser can't lock an admin out, however long it goes on", () => {
  const throttle = new SignInThrottle();
  allowed(3600, (second) => throttle.attempt("ada", "10.0.0.1", second * 1000));
  expect(allowed(1, () => throttle.attempt("ada", "10.0.0.2", 3_600_000))).toBe(1);
});

test("neither many names nor many addresses get round it", () => {
  expect(
    allowed(
      99,
      tryEach((index) => [`name-${index}`, "10.0.0.1"]),
    ),
  ).toBe(20);
  expect(
    allowed(
      99,
      tryEach((index) => ["ada", `10.0.0.${index}`]),
    ),
  ).toBe(50);
});

function tryEach(keysOf) {
  const throttle = new SignInThrottle();
  return (index) => throttle.attempt(...keysOf(index), 0);
}
