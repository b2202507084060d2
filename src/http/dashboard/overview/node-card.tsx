import type { VNode } from 'preact';
import type { Finding, JobStatus, NodeStatus } from '../../../observe/status.js';
import { Icon } from '../components/icon.js';
import { Meter } from '../components/indicators.js';
import { bytes, duration, NONE, rate, watermark } from '../format.js';

/** A source that is paused for at least this share of the time gets the warning colour. */
export const BACKPRESSURE_WARNING = 0.1;

/** The severity of a node's error or of its worst finding, or `undefined` if it has neither. */
export function severityOf({ id, error }: NodeStatus, { findings }: JobStatus): Finding['severity'] | undefined {
  return error !== null ? 'critical' : findings.find(({ node }) => node === id)?.severity;
}

/** What a node shows in the graph. */
export function NodeCard({ node, status }: { node: NodeStatus; status: JobStatus }): VNode {
  const severity = severityOf(node, status);
  return (
    <>
      <span class="node-head">
        <span class="node-kind">
          <Icon name={severity ?? node.kind} />
        </span>
        <strong title={node.id}>{node.id}</strong>
        <span class="muted">
          {node.label}
          {severity && <span class="unseen">, {severity}</span>}
        </span>
      </span>
      <span class="node-rate">
        <strong>{rate(node.inPerSecond)}</strong>
        {node.kind === 'step' && <span class="muted">{rate(node.outPerSecond)} out</span>}
      </span>
      <span class="node-row">
        <span>Busy</span>
        <Meter share={node.busy} />
      </span>
      {node.kind === 'source' ? (
        <span class="node-row">
          <span>Backpressure</span>
          <Meter share={node.backpressure} warnAt={BACKPRESSURE_WARNING} />
        </span>
      ) : (
        <span class="node-row">
          <span>Waiting</span>
          <span data-tone={node.waitingBytes > status.maxBacklogBytes / 2 ? 'warning' : undefined}>
            {bytes(node.waitingBytes)}
          </span>
        </span>
      )}
      {node.kind === 'sink' ? (
        <span class="node-row">
          <span>Latency, p99</span>
          <span>{node.latency ? duration(node.latency.p99Ms) : NONE}</span>
        </span>
      ) : (
        <span class="node-row">
          <span>Watermark</span>
          <span>{watermark(node.watermark, status.at)}</span>
        </span>
      )}
    </>
  );
}
