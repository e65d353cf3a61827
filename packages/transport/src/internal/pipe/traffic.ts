/** What all the pipes of this thread have done. Plain numbers, which metrics read only when they are asked. */
export const traffic = {
  blobsSent: 0,
  bytesSent: 0,
  blobsReceived: 0,
  bytesReceived: 0,
  backlogBlobs: 0,
  backlogBytes: 0,
}
