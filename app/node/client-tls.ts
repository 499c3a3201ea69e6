import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { OperatorError } from "../../net/errors.ts";
import type { EdgeOptions } from "../edge/server.ts";
import type { NodeFolder } from "./folder.ts";
import { explainSystemError } from "./system-error.ts";

/** The client port's certificate and key, if it has them. Throws an `OperatorError`. */
export function clientTlsOf({ path, settings: { http } }: NodeFolder): EdgeOptions["tls"] {
  if (!http.tls_certificate_file && !http.tls_key_file) return undefined;
  if (!http.tls_certificate_file || !http.tls_key_file) {
    throw new OperatorError("TLS needs both http.tls_certificate_file and http.tls_key_file");
  }
  const [certFile, keyFile] = [
    resolve(path, http.tls_certificate_file),
    resolve(path, http.tls_key_file),
  ];
  const [cert, certificate] = readPem(certFile, "a certificate", (pem) => new X509Certificate(pem));
  const [key, privateKey] = readPem(keyFile, "an unencrypted private key", createPrivateKey);
  if (!certificate.checkPrivateKey(privateKey)) {
    throw new OperatorError(
      `${keyFile} is not the key of the first certificate in ${certFile}`,
      "Put the node's own certificate first in the chain.",
    );
  }
  return { cert, key };
}

function readPem<T>(file: string, what: string, parse: (pem: string) => T): [string, T] {
  let pem: string;
  try {
    pem = readFileSync(file, "utf8");
  } catch (error) {
    throw explainSystemError(error, `read ${file}`);
  }
  try {
    return [pem, parse(pem)];
  } catch {
    throw new OperatorError(`${file} does not hold ${what} as PEM`);
  }
}
