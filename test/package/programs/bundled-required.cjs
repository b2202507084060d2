// Prints whether a bundle that both requires and imports Keyloom holds one copy of it.
const required = require('keyloom');

import('keyloom').then(({ TerminalError }) => console.log(TerminalError === required.TerminalError));
