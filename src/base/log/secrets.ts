export const MASK = '***';
/** Masking a shorter value would also mask parts of ordinary words, from which the value could be guessed. */
const MIN_SECRET_CHARS = 6;
/** How many secrets and tokens are remembered. Beyond that, the oldest are forgotten. */
const MAX_SECRETS = 1000;
const MAX_TOKENS = 200;
/** Longer text, such as a record that an error quotes, is truncated, because the patterns are slow on it. */
const MAX_CHARS = 32_768;

const SECRET_NAME =
  'password|passwd|passphrase|secret|token|signature|credential|(?:api|access|private|secret)[_-]?key';
const SECRET_VARIABLE = new RegExp(`(?:${SECRET_NAME}|_pass|_pwd|access_key_id)$`, 'i');
const SECRET_FIELD = new RegExp(`(?:${SECRET_NAME}|credentials|authorization|cookie)$`, 'i');
const QUOTED = String.raw`\\"(?:[^\\\n]|\\[^"\n])*\\"|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|\x60[^\x60\n]*\x60`;

/** What a credential looks like in the errors of other libraries. Each match is masked except for its first group. */
const CREDENTIAL_PATTERNS: RegExp[] = [
  // A password may hold an unescaped @ or /, but digits and a slash after the colon are a port and a path.
  /((?<!\bfile):\/\/)(?:[^\s/:@[]*:(?!\d+\/)\S{0,2048}|[^\s/'"]{1,2048})(?=@)/gi,
  new RegExp(String.raw`((?:${SECRET_NAME})=)(?:${QUOTED}|[^\s&;'"]+)`, 'gi'),
  new RegExp(String.raw`((?<!unexpected )(?:${SECRET_NAME}|authorization)\\?["']?: ?)(?:${QUOTED})`, 'gi'),
  /(authorization: ?)(?:(?:Basic|Bearer) )?[\w.~+/=-]+/gi,
  /(\bBearer )[\w.~+/=-]{12,}/g,
  // ioredis attaches the failed command to its errors.
  /(name: '(?:auth|hello)',\s+args: )\[.*?\](?=,?\s+[}\w])/gis,
  /(-----BEGIN [A-Z ]*PRIVATE KEY-----)[\w\s+/=\\]*/g,
];

// Two copies of the package, say the command line's and a job's, must know the same secrets.
const SHARED = Symbol.for('keyloom.secrets');
const SHARED_TOKENS = Symbol.for('keyloom.tokens');
const shared = globalThis as { [SHARED]?: Set<string>; [SHARED_TOKENS]?: Set<string> };
shared[SHARED] ??= new Set();
shared[SHARED_TOKENS] ??= new Set();
const known = shared[SHARED];
const tokens = shared[SHARED_TOKENS];

/** Makes `redact` hide this value from now on. */
export function keepSecret(value: unknown): void {
  remember(value, known, MAX_SECRETS);
}

/**
 * Like `keepSecret`, for a token that is renewed often. Tokens have their own set, so that they evict no lasting
 * secret.
 */
export function keepToken(value: unknown): void {
  remember(value, tokens, MAX_TOKENS);
}

function remember(value: unknown, secrets: Set<string>, limit: number): void {
  if (typeof value !== 'string') return;
  secrets.delete(value);
  secrets.add(value);
  if (secrets.size > limit) secrets.delete(secrets.values().next().value!);
}

/**
 * Masks the credentials that this process was given, in options or in environment variables whose names suggest a
 * secret, and anything else that looks like a credential. It is for text that Keyloom did not write, such as the error
 * of a user's connector. Very long text is truncated.
 */
export function redact(text: string): string {
  return redactor()(text);
}

/** Whether a field of this name is likely to hold a credential. */
export const isSecretName = (name: string): boolean => SECRET_FIELD.test(name);

/** `redact` for many texts at one moment. It collects the secrets only once. */
export function redactor(): (text: string) => string {
  const fromVariables = Object.entries(process.env).flatMap(([name, value = '']) =>
    SECRET_VARIABLE.test(name) ? [value.trim()] : passwordsIn(value),
  );
  const secrets = [...known, ...tokens, ...fromVariables]
    .filter((secret) => secret.length >= MIN_SECRET_CHARS)
    .flatMap((secret) => [secret, JSON.stringify(secret).slice(1, -1)])
    // Longest first, since one secret may contain another.
    .sort((a, b) => b.length - a.length);
  return (text) => {
    const withoutValues = secrets.reduce((rest, secret) => rest.replaceAll(secret, MASK), text);
    return CREDENTIAL_PATTERNS.reduce((rest, pattern) => rest.replace(pattern, `$1${MASK}`), shortened(withoutValues));
  };
}

/** Truncates at a space, since half of a URL would not match the pattern that masks its password. */
function shortened(text: string): string {
  return text.length > MAX_CHARS ? `${text.slice(0, text.lastIndexOf(' ', MAX_CHARS) + 1)}…` : text;
}

function passwordsIn(address: string): string[] {
  const password = /^[a-z][\w+.-]*:\/\/[^/:@]*:(.+)@/is.exec(address)?.[1];
  if (password === undefined) return [];
  try {
    return [password, decodeURIComponent(password)];
  } catch {
    return [password];
  }
}
