import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';

/** The paths of PEM files. */
export interface TestCertificates {
  ca: string;
  cert: string;
  key: string;
}

/** Makes an authority in `folder`, and a certificate from it that serves both servers and clients. Needs OpenSSL. */
export async function makeCertificates(folder: string, names = 'IP:127.0.0.1'): Promise<TestCertificates> {
  const [ca, caKey, cert, key] = ['ca', 'ca-key', 'cert', 'key'].map((name) => join(folder, `${name}.pem`));
  const issue = (...args: string[]) =>
    promisify(execFile)('openssl', [
      ...['req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes', '-days', '2'],
      ...args,
    ]);
  await issue('-subj', '/CN=Test authority', '-keyout', caKey!, '-out', ca!);
  await issue(
    ...['-subj', '/CN=Test', '-CA', ca!, '-CAkey', caKey!, '-keyout', key!, '-out', cert!],
    ...['-addext', `subjectAltName=${names}`, '-addext', 'basicConstraints=CA:FALSE'],
  );
  return { ca: ca!, cert: cert!, key: key! };
}
