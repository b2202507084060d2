import { render } from 'preact';
import './styles/base.css';

render(<h1>Keyloom</h1>, document.getElementById('app')!);
