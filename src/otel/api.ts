import type * as OpenTelemetry from '@opentelemetry/api';
import type { ErrorReport } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import { redactor } from '../base/log/secrets.js';
import { requireApi } from './optional-api.cjs';

export type Api = Omit<typeof OpenTelemetry, 'default'>;

export const TRACER_NAME = 'keyloom';

/** `caller` names the API call, for the error if the package is missing. */
export function loadApi(caller: string): Api {
  const { api, error } = requireApi();
  if (api) return api;
  throw new SetupError(
    `${caller} of keyloom/otel needs the package @opentelemetry/api, which could not be loaded: run "npm install @opentelemetry/api".`,
    { cause: error },
  );
}

/** The headers that carry a context, as the registered propagator writes them. */
export function carrierOf(api: Api, context: OpenTelemetry.Context): Record<string, string> {
  const carrier: Record<string, string> = {};
  api.propagation.inject(context, carrier);
  return carrier;
}

/** Ends a span, as failed if there is an error. The error leaves the process, so credentials in it are masked. */
export function endSpan(api: Api, span: OpenTelemetry.Span, error: ErrorReport | undefined): void {
  if (error && span.isRecording()) {
    const redact = redactor();
    const message = redact(error.message);
    span.recordException({ name: error.name, message, stack: error.stack && redact(error.stack) });
    span.setAttribute('error.type', error.code ?? error.name);
    span.setStatus({ code: api.SpanStatusCode.ERROR, message });
  }
  span.end();
}
