apiVersion: v2
name: keyloom
description: The workers of one Keyloom job
type: application
version: 0.1.0
