/*
 * The http/dashboard folder is the single-page app that shows a running job. It is written with Preact, bundled by
 * the build, and runs in the browser, so it may import only types from the rest of the source.
 *
 * `shell/` polls the job's status and draws the frame around the five views: `overview/`, `workers/`, `keys/`,
 * `checkpoints/` and `dead-letters/`. They are built from `components/` and styled by `styles/`. The files beside this
 * one hold what all views share: API requests, polling, the route in the URL's fragment, the theme and number formats.
 *
 * Invariants:
 * - The page loads nothing from another origin, and gets all its data from the public HTTP API.
 * - Every URL is relative to the page, so a proxy may serve it under any path.
 * - A status that is no longer fresh is marked as stale, and never shown as live.
 * - Text from a job's data, such as keys and errors, is rendered as text and never as markup.
 */
import 'uplot/dist/uPlot.min.css';
import './styles/base.css';
import './styles/controls.css';
import './styles/shell.css';
import './styles/components.css';
import './styles/overview.css';
import './styles/views.css';
import { render } from 'preact';
import { App } from './shell/app.js';

render(<App />, document.getElementById('app')!);
