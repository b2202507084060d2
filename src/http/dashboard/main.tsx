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
