network: {front_channels: 1, width: 4, blocks: 1, feed_forward: 4}
training: {epochs: 1}
